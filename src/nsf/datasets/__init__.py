"""The paper's simulations, and the public data of the tutorials."""

from nsf.datasets._annotations import gene_ontology, panglaodb
from nsf.datasets._simulations import ggblocks, quilt
from nsf.datasets._tissues import visium_dlpfc, xenium_brain
from nsf.datasets._tumors import st_breast

__all__ = ["gene_ontology", "ggblocks", "panglaodb", "quilt", "st_breast", "visium_dlpfc", "xenium_brain"]
