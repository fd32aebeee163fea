"""Samplers whose draws are independent. They have no state, no warm-up and no thinning."""

from raybvs.inference.chains.sampler import Recording, Sampler


class IndependentSampler(Sampler, frozen=True):
    def warmup_rounds(self, usual: int) -> int:
        return 0

    def recording(self, warming_up: bool) -> Recording:
        return Recording(thin=self.thin or 1, every=1)
