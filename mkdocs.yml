site_name: fastfgm
site_description: Risk aggregation under FGM copulas, without simulation
use_directory_urls: false # The site then also works when it is opened from a folder.
strict: true
validation:
  anchors: warn
  omitted_files: warn
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
markdown_extensions: [tables, pymdownx.highlight, pymdownx.superfences]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., kernels]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            merge_init_into_class: true
            separate_signature: true
            members_order: source
            filters: ["!^_"]
nav:
  - index.md
  - User's guide:
      - tutorial.md
      - tasks.md
      - risks.md
      - copulas.md
      - common-factors.md
      - capital.md
      - reinsurance.md
      - what-ifs.md
      - files.md
      - batches.md
      - accuracy.md
      - performance.md
      - gpu.md
  - api.md
  - Developers:
      - developers/architecture.md
      - developers/method.md
      - developers/inversion.md
      - developers/small-rows.md
      - developers/common-factors.md
      - developers/reinsurance.md
      - developers/what-ifs.md
      - developers/testing.md
      - developers/benchmarks.md
