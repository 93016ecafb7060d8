site_name: aiotcline
site_description: Serial ports for asyncio, with line control that is true on the wire.
theme:
  name: readthedocs
  highlightjs: false

nav:
  - index.md
  - guarantees.md
  - line.md
  - adapters.md
  - remote.md
  - esphome.md
  - windows.md
  - migrating.md
  - testing.md
  - command.md
  - posix.md
  - api.md
  - performance.md
  - architecture.md
  - contributing.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            filters: ["!^_"]
            heading_level: 2
            inherited_members: true
            members_order: source
            separate_signature: true
            show_if_no_docstring: true
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
