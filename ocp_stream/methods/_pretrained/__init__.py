"""PretrainedUP, in parts. docs/proofs.md describes the rule and proves its guarantee."""
