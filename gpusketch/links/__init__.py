"""Link prediction and recommendation, from exact short paths and the clustered SVD."""
