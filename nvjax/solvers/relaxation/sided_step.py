"""Newton's equations for a relaxation with sources or limits.

The constraints of `sides` tie the features to each other, so they cannot be eliminated one by one
as in `conic_step`. The intercept, `w`, `s` and `z` are found together, by one Cholesky factor.
"""

from nvjax.core.arrays import Array
from nvjax.core.budget.region import Region
from nvjax.core.design import Design
from nvjax.core.fit.linear_algebra import factorise, solve_factorised, upper_product
from nvjax.core.runtime.portable import prepend
from nvjax.core.runtime.precision import array_module, dot, epsilon
from nvjax.solvers.relaxation.cones import Sym
from nvjax.solvers.relaxation.conic_step import Aims, ConicPoint, NewtonSystem, cone_response
from nvjax.solvers.relaxation.sides import PerVariable, Sides

# A cone's response is nearly singular at the end. Its determinant is kept above this many machine
# epsilons of the product of its diagonal.
LEAST_DETERMINANT = 4.0


class SidedSystem(NewtonSystem):
    """Newton's equations at the iterate `x`, factorised once for all the directions of a step."""

    def __init__(self, design: Design, region: Region, x: ConicPoint, sides: Sides) -> None:
        super().__init__(design, region, x)
        xp = array_module(design.columns)
        free = region.free
        self.sides = sides
        self.side_error = sides.slack(PerVariable(x.w, x.s, x.z)) - x.side_slack

        # `(dg, -dsigma)` is this times what `(dw, ds)` exceed their aims by.
        response = cone_response(x, self.dual_inverse)
        least = LEAST_DETERMINANT * epsilon(x.w) * response.top * response.bottom
        determinant = xp.maximum(response.determinant(), least)
        self.cone_curvature = Sym(
            top=xp.where(free, response.bottom / determinant, design.ridge),
            off=xp.where(free, -response.off / determinant, 0.0),
            bottom=xp.where(free, response.top / determinant, 0.0),
        )

        is_used = (region.inside | free) & design.usable
        self.moves = prepend(True, xp.concatenate([is_used, free, sides.layout.whole]))
        self.factor = factorise(
            xp.where(self.moves[:, None] & self.moves[None, :], self._matrix(), 0.0)
        )

    def _matrix(self) -> Array:
        """The upper triangle of the equations' matrix."""
        xp = array_module(self.design.columns)
        x = self.x
        root = xp.sqrt(self.design.rows.weight * self.W)[None, :]
        scaled = xp.concatenate([root, self.design.columns * root])
        of_rows = upper_product(scaled, scaled)

        ww, ws, ss = map(xp.diag, self.cone_curvature)
        of_cones = xp.block([[ww, ws], [ws, ss + xp.diag(x.nu / x.rest)]])
        of_sides = self.sides.gram(x.side_price / x.side_slack)
        of_features = of_sides + xp.pad(of_cones, (0, len(x.z)))
        return xp.pad(of_features, (1, 0)) + xp.pad(of_rows, (0, len(x.s) + len(x.z)))

    def direction(self, aims: Aims) -> ConicPoint:
        """The change that meets the `aims` to first order, and removes the errors in `x`."""
        xp = array_module(self.design.columns)
        x = self.x
        free = self.region.free
        curvature = self.cone_curvature
        p = self.design.rows.weight

        # What the aims ask of the multipliers, while the variables are held.
        pull = self.row_pull(aims)
        a = self.a + self.W * pull
        aim_w = xp.where(free, aims.cone.off, x.g / self.design.ridge - x.w)
        aim_s = aims.cone.bottom
        own_g = -(curvature.top * aim_w + curvature.off * aim_s)
        own_sigma = curvature.off * aim_w + curvature.bottom * aim_s
        own_nu = aims.nu / x.rest
        own_price = (aims.sides - x.side_price * self.side_error) / x.side_slack

        # The variables move so that each one's forces balance.
        pushed = self.sides.transposed(x.side_price + own_price)
        on_w = self.design.slopes(a) - (x.g + own_g) - pushed.w
        on_s = (x.sigma + own_sigma) - (x.nu + own_nu) - pushed.s
        force = prepend(dot(p, a), xp.concatenate([on_w, on_s, -pushed.z]))
        solved = solve_factorised(self.factor, xp.where(self.moves, force, 0.0)[:, None])[:, 0]
        change = PerVariable._make(xp.split(solved[1:], [len(x.w), 2 * len(x.w)]))

        # The variables that were eliminated follow.
        da = self.W * (pull - solved[0] - dot(change.w, self.design.columns))
        dg = own_g + curvature.top * change.w + curvature.off * change.s
        dsigma = own_sigma - curvature.off * change.w - curvature.bottom * change.s
        rise = self.sides.times(change)
        move = self.completed(
            aims,
            dc=solved[0],
            dw=change.w,
            ds=change.s,
            da=xp.where(self.has_weight, da, 0.0),
            dg=dg,
            dnu=xp.where(free, own_nu + x.nu / x.rest * change.s, 0.0),
            dsigma=dsigma,
        )
        return move._replace(
            z=change.z,
            side_slack=self.side_error - rise,
            side_price=own_price + x.side_price / x.side_slack * rise,
        )
