"""CIFAR-10: its images, the ResNet20 and its training."""
