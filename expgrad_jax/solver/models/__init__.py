"""The quadratic model of the loss, and its linear algebra."""
