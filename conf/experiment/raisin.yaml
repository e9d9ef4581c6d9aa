# @package _global_
# Raisin, by Çınar, Koklu and Taşdemir (2020). The columns are scaled, as the literal recipe works in their own units.
defaults:
  - semi_supervised
  - _self_

formula: >-
  Class ~ scale(Area) + scale(MajorAxisLength) + scale(MinorAxisLength) + scale(Eccentricity) + scale(ConvexArea)
  + scale(Extent) + scale(Perimeter)
simulate:
  source: the UCI Machine Learning Repository, https://doi.org/10.24432/C5660T (Raisin_Dataset.xlsx)
