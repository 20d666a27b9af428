"""What the audit's tests share: how much evidence makes a finding."""

#: Standard errors. A search tries every volume, slice or place, and real scatter has longer tails than noise.
SIGNIFICANT = 5.0
#: Standard errors, where one thing is tested, or where a second test follows.
LIKELY = 3.0
#: Of the signal. A difference this small is none, even in data without noise, where it would be significant.
EXACT = 0.02
