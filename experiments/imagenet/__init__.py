"""Pretrained ImageNet classifiers, and the regions that explain them."""
