"""What the audit's tests share: how much evidence makes a finding."""

#: Standard errors. A search tries every volume, slice or place, and real scatter has longer tails than noise.
SIGNIFICANT = 5.0
