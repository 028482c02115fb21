"""All that leans on more of Bytewax than it documents. tests/test_bytewax.py has a test for each.

Only `awaited` imports Bytewax as it loads, so a state folder can be read where there is none.
"""
