# The manual as a site: `make docs`. docs/site_pages.py adds the pages that are not in docs/.
site_name: sparse-hess-jax
site_description: Fast, checked sparse Hessians for JAX
site_dir: build/site
# With links to files, the site can be read from disk. Only its search needs a server.
use_directory_urls: false
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/site_pages.py]
extra_css: [site.css]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.indexes, navigation.tabs, toc.follow]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      toggle: {icon: material/weather-night, name: Switch to dark mode}
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      toggle: {icon: material/weather-sunny, name: Switch to light mode}

markdown_extensions:
  - toc: {permalink: true}
  - pymdownx.highlight
  - pymdownx.superfences:
      custom_fences:
        - name: mermaid
          class: mermaid
          format: !!python/name:pymdownx.superfences.fence_code_format

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_section_style: list
            docstring_options: {returns_multiple_items: false, returns_named_value: false}
            filters: ["!^_", "!^tree_(un)?flatten$", "^__call__$"]
            heading_level: 1
            inherited_members: true
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Home:
      - index.md
      - getting-started.md
      - other-tools.md
      - changelog.md
  - Guides:
      - methods.md
      - patterns.md
      - detection.md
      - kernels.md
      - changing-lists.md
      - jacobians.md
      - solving.md
      - own-loop.md
      - newton.md
      - convex.md
      - least-squares.md
      - minimize.md
      - laplace.md
      - ipopt.md
      - devices.md
      - platforms.md
  - Notebooks: []
  - Performance:
      - performance.md
      - performance-first-answer.md
      - performance-kernels.md
      - performance-peers.md
      - performance-colors.md
      - performance-growth.md
      - performance-cutest.md
      - performance-linear-algebra.md
      - performance-gpu.md
      - performance-newton.md
      - performance-least-squares.md
      - performance-minimize.md
      - performance-laplace.md
  - Reference:
      - Overview: reference.md
  - architecture.md
