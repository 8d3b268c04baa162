# The least that runs: every scan is screened, archived and recorded, and no gas is measured.
source:
  type: directory
  path: /mnt/grams
