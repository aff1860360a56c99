"""The reader of SBML files.

May import `models` and the rest of `models.formats`. Start with `reader`. A file is screened as XML (`screening`), read
by libSBML (`document`), copied into plain data (`network`, `mathml`) and turned into rates (`equations`).
"""
