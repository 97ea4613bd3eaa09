"""A fit for each kind of transport map, and the contest that chooses among them."""
