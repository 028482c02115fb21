"""PretrainedUP, in parts. docs/pretrained-up.md describes the rule and proves its guarantee."""
