"""`proximal`. The method itself is `step`, in `_normal_map.py`."""
