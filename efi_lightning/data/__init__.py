"""Files and formulas to tensors: the only place that parses what users give."""
