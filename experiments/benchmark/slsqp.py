"""The peer for the designs: Table I for one draw, by SciPy's SLSQP and noncentral chi-square.

It covers one stream for each user and white errors of one variance.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special, stats


@dataclass
class TableOne:
    estimate: np.ndarray  # [K, K, Nr, Nt]
    error_var: float
    noise_var: float
    eps: float

    def design(self, tx: np.ndarray, rx: np.ndarray) -> np.ndarray:
        """The final rates [K], from the beams tx [K, Nt] and rx [K, Nr]."""
        rates = self._rates(tx, rx)
        for _ in range(100):
            for _ in range(5):
                before = self._outages(tx, rx, rates).max()
                for user in range(len(tx)):
                    tx = self._better_tx(user, tx, rx, rates)
                if before - self._outages(tx, rx, rates).max() < 1e-5:
                    break
            for user in range(len(rx)):
                rx = self._better_rx(user, tx, rx, rates)
            last, rates = rates, self._rates(tx, rx)
            if rates.sum() - last.sum() < 1e-4:
                break
        return rates

    def _better_tx(
        self, user: int, tx: np.ndarray, rx: np.ndarray, rates: np.ndarray
    ) -> np.ndarray:
        """Minimise the worst outage, as a last variable that bounds them all."""

        def room(x: np.ndarray) -> np.ndarray:
            return x[-1] - self._outages(_with_beam(tx, user, x), rx, rates)

        worst = self._outages(tx, rx, rates).max()
        start = np.r_[tx[user].real, tx[user].imag, worst]
        found = optimize.minimize(
            lambda x: x[-1],
            start,
            jac=lambda _: np.eye(len(start))[-1],
            constraints={"type": "ineq", "fun": room},
            method="SLSQP",
            options={"ftol": 1e-8},
        )
        new = _with_beam(tx, user, found.x)
        return new if self._outages(new, rx, rates).max() < worst else tx

    def _better_rx(
        self, user: int, tx: np.ndarray, rx: np.ndarray, rates: np.ndarray
    ) -> np.ndarray:
        def outage(x: np.ndarray) -> float:
            return self._outages(tx, _with_beam(rx, user, x), rates)[user]

        start = np.r_[rx[user].real, rx[user].imag]
        found = optimize.minimize(outage, start, method="SLSQP", options={"ftol": 1e-9})
        return _with_beam(rx, user, found.x) if found.fun < outage(start) else rx

    def _rates(self, tx: np.ndarray, rx: np.ndarray) -> np.ndarray:
        signal, noncentrality = self._received(tx, rx)
        quantile = stats.ncx2.isf(self.eps, 2 * len(tx), noncentrality + 1e-300)
        return np.log2(1 + signal / (quantile * self.error_var / 2 + self.noise_var))

    def _outages(self, tx: np.ndarray, rx: np.ndarray, rates: np.ndarray) -> np.ndarray:
        signal, noncentrality = self._received(tx, rx)
        bearable = np.maximum(signal / np.expm1(rates * np.log(2)) - self.noise_var, 0)
        return 1 - special.chndtr(2 * bearable / self.error_var, 2 * len(tx), noncentrality)

    def _received(self, tx: np.ndarray, rx: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        power = abs(np.einsum("kr,kirt,it->ki", rx.conj(), self.estimate, tx)) ** 2
        return power.diagonal(), 2 * (power.sum(1) - power.diagonal()) / self.error_var


def _with_beam(beams: np.ndarray, user: int, parts: np.ndarray) -> np.ndarray:
    beams, size = beams.copy(), beams.shape[1]
    beams[user] = (parts[:size] + 1j * parts[size : 2 * size]) / np.linalg.norm(parts[: 2 * size])
    return beams
