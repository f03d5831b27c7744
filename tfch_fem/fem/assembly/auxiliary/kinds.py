"""The table of the kinds of auxiliary field that finite elements can solve for."""

from tfch_fem.fem.assembly.auxiliary.block import AuxiliaryBlock
from tfch_fem.fem.assembly.auxiliary.elasticity import DisplacementBlock, MeanStrainBlock
from tfch_fem.fem.assembly.auxiliary.equilibrium import EquilibriumBlock
from tfch_fem.fem.assembly.auxiliary.laplacians import LaplacianBlock, ProjectionBlock
from tfch_fem.model.auxiliary import AuxiliaryField
from tfch_fem.model.elasticity.terms import Displacement, MeanStrain
from tfch_fem.model.equilibrium import EquilibriumField
from tfch_fem.model.mixed_laplacians import LaplacianField, MomentField

BLOCKS: dict[type[AuxiliaryField], type[AuxiliaryBlock]] = {
    EquilibriumField: EquilibriumBlock,
    Displacement: DisplacementBlock,
    MeanStrain: MeanStrainBlock,
    LaplacianField: LaplacianBlock,
    MomentField: ProjectionBlock,
}
