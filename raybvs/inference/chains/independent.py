"""Samplers whose draws are independent, and so need no state, warm-up or thinning."""

from raybvs.inference.chains.sampler import Recording, Sampler


class IndependentSampler(Sampler, frozen=True):
    """A sampler that skips warm-up and, by default, stores every draw."""

    def warmup_rounds(self, usual: int) -> int:
        return 0

    def recording(self, warming_up: bool) -> Recording:
        return Recording(thin=self.thin or 1, every=1)
