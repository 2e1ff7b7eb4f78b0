"""Tables 1 to 7 of McCulloch (2021)."""
