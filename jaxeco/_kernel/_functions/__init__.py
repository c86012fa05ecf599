"""Mathematical functions of scalar values, written out so that a kernel links to no library.

Each works in the precision of its argument, and treats a subnormal number as zero, as XLA does.
"""
