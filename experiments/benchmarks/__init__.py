"""Speed, beside other pricers and on other devices."""
