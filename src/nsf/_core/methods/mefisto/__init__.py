"""MEFISTO (Velten et al.), for comparison. Only this package imports mofapy2."""
