"""The kinds of step. Each public function returns a `Step` for the loop."""
