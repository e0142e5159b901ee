"""SeFiRe's segmentation of field recordings (Marolt et al., 2019, section 2.2)."""
