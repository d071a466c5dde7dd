# `make docs` builds the manual into build/site. `.venv/bin/mkdocs serve` serves it, which the
# search box needs.
site_name: lowdim
site_description: Fast random projection that tells you how well the distances survived
site_dir: build/site
use_directory_urls: false # The pages then also open from a disk, without a server.
hooks: [docs/site/hook.py]
exclude_docs: |
  /site/*.py
  __pycache__/
watch: [README.md, CONTRIBUTING.md, examples, src]

# A new page needs a line here, unless it is in docs/reference/.
nav:
  - Home: README.md
  - Installing: install.md
  - Tutorial: tutorial.md
  - Reducing: reducing.md
  - Fitted maps: fitting.md
  - Guarantees: guarantees.md
  - PyTorch: pytorch.md
  - Gallery: gallery.md
  - Applications:
      - compressing.md
      - scikit-learn.md
      - sketches.md
      - duplicates.md
      - cluster.md
      - recipes.md
  - The store:
      - search.md
      - collections.md
      - filters.md
      - text.md
      - server.md
      - importing.md
      - frameworks.md
  - Reference:
      - API:
          - All names: api.md
          - api/reducing.md
          - api/projections.md
          - api/torch.md
          - api/compressing.md
          - api/estimators.md
          - api/sketches.md
          - api/duplicates.md
          - api/distributed.md
          - api/store.md
          - api/integrations.md
          - api/files.md
          - api/geometry.md
          - api/commands.md
      - files.md
      - Rules and edge cases: reference/ # The hook lists this folder's pages.
      - definitions.md
      - calibration.md
      - saved-files.md
      - upgrading.md
      - alternatives.md
      - benchmarks.md
  - For contributors:
      - architecture.md
      - CONTRIBUTING.md

# A strict build fails on each of these warnings.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # The site loads nothing from other hosts.
  features: [content.code.copy, navigation.footer, navigation.sections, toc.follow]
  icon:
    logo: material/arrow-collapse-all
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
extra_css: [site/style.css]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      # A heading gets the anchor that it has on GitHub.
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }

plugins:
  - search
  - autorefs:
      link_titles: false # They would name private modules.
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            allow_inspection: false # The source is only read, so PyTorch need not be installed.
            extensions: [docs/site/docstrings.py]
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_", "^__call__$"]
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            line_length: 80
            show_bases: false
            show_labels: false
            show_object_full_path: true
            show_overloads: false
            show_root_heading: true
            show_source: false
