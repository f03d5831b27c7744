site_name: tfch-fem
site_dir: build/site
use_directory_urls: false # so that it also opens from the disk
hooks: [scripts/manual.py]
extra_css: [manual.css]

theme:
  name: material
  font: false # the site fetches nothing from elsewhere
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - toc:
      permalink: true
      toc_depth: 3
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } } # keeps α
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            show_labels: false
            show_attribute_values: false
            separate_signature: true
            merge_init_into_class: true
            line_length: 100
            members_order: source
            docstring_section_style: list
            docstring_options: { warnings: false, ignore_init_summary: true }

nav:
  - Overview: index.md
  - installation.md
  - tutorial.md
  - Using it:
      - case-file.md
      - meshes.md
      - adapting.md
      - running.md
      - figures.md
      - python.md
      - fitting.md
      - gradients.md
      - scheme.md
      - columns.md
      - fields.md
      - energies.md
      - laplacians.md
      - memory.md
      - thermal.md
      - equilibrium.md
      - bounds.md
      - elasticity.md
      - materials.md
      - spectral.md
      - starts.md
      - manufactured.md
      - symptoms.md
      - api.md
      - CHANGELOG.md
  - Demos:
      - gallery.md
      - Other domains: [demos/plate.md, demos/sphere.md, demos/bracket.md, demos/drop.md, demos/pfhub.md]
      - Meshes that adapt: [demos/thinner_film.md, demos/ripening.md, demos/dendrite.md, demos/thread_3d.md]
      - Several fields: [demos/three_phases.md, demos/precipitates.md, demos/quench.md, demos/electrode.md, demos/nucleation.md, demos/avrami.md, demos/diblock.md, demos/rafting.md, demos/epitaxy.md, demos/crystal.md]
      - Fluxes and flows: [demos/particle.md, demos/composite.md, demos/shear.md, demos/thread.md]
      - The paper's experiments:
          [demos/flower.md, demos/coarsening.md, demos/means.md, demos/varying_mean.md, demos/thin_film.md]
      - Orders of convergence: [demos/pfhub_7a.md]
      - Measuring and fitting: [demos/decay.md, demos/tempered.md, demos/thermal.md, demos/micrographs.md, demos/recover.md]
      - Other equations: [demos/subdiffusion.md, demos/allen_cahn.md]
  - Evidence:
      - validation.md
      - performance.md
  - Developing:
      - CONTRIBUTING.md
      - architecture.md
