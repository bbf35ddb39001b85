"""The compiled inner loops. Importing any of them loads LLVM, so everything else does that late."""
