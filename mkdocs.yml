site_name: smcjax
use_directory_urls: false  # so that the links in site/ work with no server
theme:
  name: material
  font: false
  features: [navigation.tabs, navigation.sections, navigation.indexes, navigation.footer, content.code.copy, toc.follow]
extra_css: [style.css]
exclude_docs: hooks/
hooks: [docs/hooks/mathml.py]
markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex:
      generic: true
      inline_syntax: [dollar]
      block_syntax: [dollar]
  - toc:
      permalink: true
plugins:
  - search:
      separator: '[\s\-.,()/]+'
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions:
              - docs/hooks/api.py:
                  internal_bases: [Estimator, Fitter, Metric, Move, Sampler, Tracker]
            docstring_style: google
            docstring_section_style: list
            docstring_options:
              warn_unknown_params: false
              warn_missing_types: false
            filters: ["!^_"]
            group_by_category: false
            line_length: 88
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_members_full_path: true
            show_root_toc_entry: false
            show_source: false
validation:
  omitted_files: warn
  anchors: warn
nav:
  - Start: index.md
  - On a GPU: gpu.md
  - Tutorials:
      - tutorials/forecast.md
      - tutorials/volatility.md
      - tutorials/epidemic.md
      - tutorials/robot.md
      - tutorials/attitude.md
      - tutorials/neural.md
  - Guide:
      - The basics:
          - models.md
          - distributions.md
          - methods.md
          - diagnostics.md
      - Fitting:
          - gradients.md
          - fitting.md
          - posteriors.md
          - whole-path.md
          - iterated-filtering.md
      - Kinds of model:
          - time-series.md
          - forecasting.md
          - finite-states.md
          - epidemics.md
          - rotations.md
      - Hard problems:
          - hard-likelihoods.md
          - high-dimensions.md
          - ensembles.md
          - Particle flow: particle-flow.md
      - Applications:
          - control.md
          - Sensor networks: networks.md
          - tracking.md
          - detections.md
      - Going further:
          - devices.md
          - fused.md
          - extending.md
          - contributing.md
  - Command and files:
      - command.md
      - files.md
      - upgrading.md
  - API:
      - api/index.md
      - api/verbs.md
      - api/forecasting.md
      - api/model.md
      - api/distributions.md
      - api/manifolds.md
      - api/models.md
      - api/methods.md
      - api/states.md
      - api/proposals.md
      - api/resampling.md
      - api/kernels.md
      - api/gradients.md
      - api/fitting.md
      - api/posteriors.md
      - api/diagnostics.md
      - api/control.md
      - api/networks.md
      - api/tracking.md
      - api/files.md
      - api/testing.md
  - Background:
      - mathematics.md
      - names.md
      - bibliography.md
      - data.md
  - Results:
      - benchmarks.md
      - Published results:
          - results/index.md
          - results/septier-peters.md
          - results/han-nakamura.md
          - results/vaswani.md
          - results/drift-homotopy.md
          - results/sensor-tracking.md
          - results/detections.md
          - results/kantas-control.md
          - results/kantas-networks.md
          - results/posteriors.md
          - results/measles.md
      - results/image-tracking.md
