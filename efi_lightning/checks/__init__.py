"""The choice of method, the verdict on the draws, and doubts about the model."""
