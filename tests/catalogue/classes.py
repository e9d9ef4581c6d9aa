from tests.catalogue.continuous import from_case
from tests.references import cases

EXAMPLES = [from_case(make, methods=("efi",)) for make in cases.CLASSIFIERS]
