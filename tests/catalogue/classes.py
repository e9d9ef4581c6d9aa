from tests.catalogue.continuous import from_case
from tests.references import cases

EXAMPLES = [from_case(make) for make in cases.CLASSIFIERS]
