# `mkdocs build` writes build/site, and fails on any warning. `mkdocs serve` shows it.
site_name: statclosure
site_dir: build/site
strict: true
use_directory_urls: false
validation: {omitted_files: warn, unrecognized_links: warn, anchors: warn}
hooks: [scripts/site_pages.py, scripts/site_mathematics.py]
watch: [README.md, CONTRIBUTING.md, statclosure]

theme:
  name: material
  font: false  # The site fetches nothing.
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight, toc.integrate]
extra_css: [site.css]

markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.superfences
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: {returns_multiple_items: false, returns_named_value: false}
            docstring_section_style: list
            extensions: [scripts/site_examples.py]
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - ideas.md
  - Tutorials:
      - tutorials/equations.md
      - tutorials/simulator.md
      - tutorials/climate.md
      - tutorials/family.md
  - Families:
      - response.md
      - emulator.md
      - manifolds.md
      - stochastic-manifold.md
      - slow-fast.md
      - multilayer.md
  - Tools:
      - plots.md
      - own-system.md
      - systems.md
      - bifurcations.md
      - resonances.md
      - commands.md
      - trainer.md
      - sweeps.md
      - export.md
  - Reference:  # A page for each section of api.md is added.
      - series-files.md
      - files.md
      - api.md
  - About:
      - results.md
      - speed.md
      - papers.md
      - upgrading.md
      - architecture.md
      - CONTRIBUTING.md
