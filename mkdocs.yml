site_name: ntsdr_scale
site_dir: build/site
use_directory_urls: false  # so that the pages open from a disk
strict: true
theme:
  name: material
  font: false  # nothing is fetched
  features: [navigation.sections, content.code.copy]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions: [pymdownx.highlight, pymdownx.superfences]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            heading_level: 3
            filters: ["!^_"]
nav:
  - index.md
  - tutorial.md
  - Your data: [files.md, eeg.md, labels.md, stores.md]
  - Models: [settings.md, patches.md, network.md, bands.md, convergence.md, extending.md]
  - Results: [evaluation.md, report.md, explore.md]
  - Running: [cli.md, scale.md]
  - Look-up: [api.md, reference.md, glossary.md, formats.md, upgrading.md]
  - Background: [method.md, benchmarks.md, architecture.md]
