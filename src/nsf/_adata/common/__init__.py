"""What all of `_adata` needs: plain arguments, messages, tables and their columns. It knows no fit."""
