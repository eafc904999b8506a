"""What theory predicts from the policies or the true means, without any data."""
