"""The frozen results that the chain returns. Labels come back here."""
