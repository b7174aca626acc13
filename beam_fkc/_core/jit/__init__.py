"""The boundary to compiled code: decorators, the kernel cache and vector intrinsics."""
