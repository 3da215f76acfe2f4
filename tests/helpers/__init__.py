"""What several tests share: oracles that owe nothing to the product, small models, and real processes."""
