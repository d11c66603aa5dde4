"""Choose one support for several problems on the same features, by the sum of their objectives."""
