"""McCulloch (2021), State estimation with stable errors and whisker particles."""
