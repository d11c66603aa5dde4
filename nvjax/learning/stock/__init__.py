"""Stock that carries over, with orders that arrive after a lead time and demand that is lost."""
