"""The figures that the paper prints for EFI, as it prints them."""

# Coverage (width) of the signal coefficients, the null coefficients and, where it is unknown, the variance.
LINEAR = {
    "linear_known_sigma": ("0.95 (0.176)", "0.95 (0.176)"),
    "linear_softplus": ("0.95 (0.177)", "0.95 (0.176)"),
    "linear_tanh": ("0.948 (0.176)", "0.956 (0.176)"),
    "linear_sigmoid": ("0.948 (0.176)", "0.956 (0.176)"),
    "linear_efi_a": ("0.948 (0.176)", "0.95 (0.171)"),
    "linear_2_30": ("0.95 (0.180)", "0.948 (0.178)", "0.95 (0.255)"),
    "linear_2_40": ("0.952 (0.179)", "0.954 (0.179)", "0.95 (0.252)"),
    "linear_2_50": ("0.95 (0.178)", "0.946 (0.177)", "0.95 (0.252)"),
    "linear_4_50": ("0.954 (0.178)", "0.946 (0.175)", "0.95 (0.252)"),
}
TWO_SAMPLES = {
    "behrens_fisher": "0.95 (0.609)",
    "behrens_fisher_equal": "0.955 (0.788)",
    "behrens_fisher_500": "0.95 (0.198)",
    "behrens_fisher_equal_500": "0.95 (0.245)",
}
BIVARIATE_NORMAL = {
    "mean[y1]": "0.95 (0.394)",
    "mean[y2]": "0.96 (0.404)",
    "variance1": "0.97 (0.564)",
    "variance2": "0.97 (0.555)",
    "corr[y1,y2]": "0.95 (0.289)",
}
LOGISTIC = {
    "Intercept": "0.95 (0.378)",
    "x1": "0.95 (0.390)",
    "x2": "0.95 (0.388)",
    "x3": "0.94 (0.388)",
    "x4": "0.97 (0.393)",
}
# The width on NIST's own responses.
GAUSS2 = {
    "b1": "1.0243",
    "b2": "0.0004",
    "b3": "1.2274",
    "b4": "0.6427",
    "b5": "0.8447",
    "b6": "0.8255",
    "b7": "0.7788",
    "b8": "1.0776",
}
ACCURACY = {"divorce": "98.8 ± 1.1", "diabetes": "88.1 ± 0.6", "breast_cancer": "96.2 ± 0.5", "raisin": "85.6 ± 1.0"}
# Rejection rates by rows, in the order of the plan's NULLS and then its EFFECTS.
MEDIATION = {
    500: ("0.05", "0.06", "0.04", "0.48", "0.64", "0.84"),
    1000: ("0.06", "0.04", "0.04", "0.70", "0.74", "0.97"),
    2000: ("0.05", "0.04", "0.05", "0.86", "0.95", "1.00"),
}
