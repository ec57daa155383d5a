from ntsdr_scale.features.svd.components import Preparation as Preparation  # TEMPORARY
