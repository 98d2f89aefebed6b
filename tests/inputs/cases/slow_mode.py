"""A regression with exact E-steps, whose EM takes 41 blocks to forget."""

from typing import NamedTuple

from smcstudy import Normal


class Regression(NamedTuple):
    a: float = 0.0
    b: float = 0.0

    def initial(self):
        return Normal(0.0, 1.0)

    def transition(self, t, x):
        return Normal(0.0 * x + self.a * (0.4 + 1.2 * (t % 2)), 1.0)

    def observation(self, t, x):
        return Normal(x + self.b, 3.0)

    def statistic_products(self, t, x, x_next, y):
        u = 0.4 + 1.2 * (t % 2)
        return (1.0, 1.0, 1.0), (u * x_next, u * u + 0.0 * x_next, y - x_next)

    def m_step(self, s):
        return self._replace(a=s[0] / s[1], b=s[2])
