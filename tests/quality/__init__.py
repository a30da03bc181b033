"""Each routine's defaults beside a reference, on families of generated input."""
