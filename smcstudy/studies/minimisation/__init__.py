"""How closely sequential Monte Carlo minimisation, or a filter as its rival, follows the minima."""
