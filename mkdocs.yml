site_name: countzoo
site_description: A model zoo for sequencing counts
use_directory_urls: false # so that site/index.html opens without a server
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: readthedocs
  highlightjs: false # It would come from a CDN; Pygments colours the code instead.
  navigation_depth: 3
  prev_next_buttons_location: none
extra_css: [site.css]
hooks: [manual/hooks.py]
watch: [README.md, CONTRIBUTING.md, examples/README.md]
markdown_extensions:
  - codehilite: { noclasses: true, guess_lang: false, pygments_style: default }
  - toc: { permalink: "#" }

nav:
  - Home: index.md
  - Guide:
      - Notebooks: notebooks.md
      - Inputs: inputs.md
      - Designs and contrasts: designs.md
      - Every cell type: cell-types.md
      - Running a config: command-line.md
      - Choosing a backend: backends.md
      - Changing a prior: priors.md
      - Results: results.md
      - Inside a model: declarations.md
      - ArviZ: arviz.md
      - Diagnosing a fit: diagnosing.md
      - Comparing and calibrating: comparing.md
      - Exporting: export.md
      - Large inputs: scale.md
      - Long runs: long-runs.md
  - Models:
      - Bulk RNA-seq: robust_glm.md
      - Negative binomial GLM: nb_glm.md
      - Two groups: two_groups.md
      - Mixed models: mixed.md
      - Many conditions: poisson_mash.md
      - CRISPR screens: glm_eiv.md
      - GeoMx data: geomx.md
      - GeoMx background: background.md
      - GeoMx signal: threshold.md
      - Your own model: custom-models.md
  - Coming from:
      - edgeR: coming-from/edger.md
      - DESeq2: coming-from/deseq2.md
      - GeoDiff: coming-from/geodiff.md
      - poisson.mash: coming-from/poisson-mash.md
      - glmeiv: coming-from/glmeiv.md
  - Reference:
      - Config: reference/config.md
      - Commands: reference/commands.md
      - Python API: reference/api.md
      - Stored fits: stored-fits.md
      - Upgrading: upgrading.md
  - Evidence:
      - Error rates on real data: error-rates.md
      - Validation: validation.md
      - Performance: performance.md
  - Development:
      - Architecture, adding a model: architecture.md
      - Contributing: contributing.md
