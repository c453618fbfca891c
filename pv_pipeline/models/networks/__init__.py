"""Networks on PyTorch Lightning. Only `layers` and `training` import torch."""
