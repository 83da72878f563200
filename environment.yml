# Rust, a CPU build of PyTorch and the libraries, from conda-forge. In a clone:
#
#     conda env create -f environment.yml && conda activate bedres
#     pip install .
name: bedres
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python >=3.11,<3.14
  - pip
  - rust >=1.89
  - pytorch-cpu >=2.6
  - torchvision >=0.21 cpu*
  - charset-normalizer >=3.3
  - click >=8.2
  - filelock >=3.30
  - h5py >=3.16
  - huggingface_hub >=0.24
  - jinja2 >=3.1
  - matplotlib-base >=3.8
  - netcdf4 >=1.7.2
  - numpy >=2
  - pandas >=2.2.2
  - pooch >=1.8
  - pyarrow >=16
  - pydantic >=2.7
  - pyogrio >=0.13
  - pyproj >=3.6
  - python-isal >=1.7
  - rasterio >=1.4
  - requests >=2.31
  - rich >=13
  - safetensors >=0.4
  - scikit-image >=0.24
  - scipy >=1.13
  - shapely >=2.1
  - timm >=1.0.9
  - xarray >=2024.7
