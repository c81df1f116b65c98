# Prometheus alert rules for stld. Set server.metrics_address, scrape it in a job
# named stld, and list this file under rule_files.
groups:
  - name: stld
    rules:
      - alert: StldDown
        expr: up{job="stld"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "stld on {{ $labels.instance }} does not answer"
          description: "See systemctl status 'stld@*' and its journal."

      - alert: StldVolumeFailed
        expr: stld_failed == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.volume }} on {{ $labels.instance }} has turned read-only"
          description: "stlctl status gives the cause. Mend it, and restart the daemon."

      - alert: StldDataLost
        expr: stld_lost_bytes > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.volume }} on {{ $labels.instance }} has lost {{ $value | humanize1024 }}B"
          description: "stlctl scrub --list lists the ranges. Write them again from a backup."

      - alert: StldRequestsFail
        expr: sum without (command) (increase(stld_request_errors_total[10m])) > 0
        labels: {severity: warning}
        annotations:
          summary: "Requests to {{ $labels.volume }} on {{ $labels.instance }} fail"
          description: "See stlctl status and the daemon's log."

      - alert: StldDeviceErrors
        expr: increase(stld_device_read_errors_total[1h]) + increase(stld_device_write_errors_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: "A device of {{ $labels.volume }} on {{ $labels.instance }} fails commands"
          description: "See dmesg and smartctl; check the cables, or replace the disk."

      - alert: StldZonesRetired
        expr: stld_retired_zones > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.volume }} on {{ $labels.instance }} has {{ $value }} bad zones"
          description: "Each takes the place of a spare zone. Plan to replace the disk."

      - alert: StldCheckpointsFail
        expr: stld_checkpoint_failing == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Checkpoints of {{ $labels.volume }} on {{ $labels.instance }} fail"
          description: "No data is at risk. Give metadata.dir room and make it writable."

      # Raise the limit if metadata.checkpoint_every is longer than 30 minutes.
      - alert: StldCheckpointOld
        expr: stld_checkpoint_age_seconds > 3600 and stld_checkpoint_failing == 0 and stld_failed == 0
        labels: {severity: warning}
        annotations:
          summary: "The checkpoint of {{ $labels.volume }} on {{ $labels.instance }} is {{ $value | humanizeDuration }} old"
          description: "The next start will be slower. See whether the file system under metadata.dir hangs."

      - alert: StldCacheFull
        expr: min_over_time(stld_cache_fill_ratio[1h]) > 0.95 or min_over_time(stld_map_fill_ratio[1h]) > 0.95
        for: 1h
        labels: {severity: info}
        annotations:
          summary: "The cache or the map of {{ $labels.volume }} on {{ $labels.instance }} stays full"
          description: "The disk gets no rest in which to clean. Add a cache device, or raise cache.memory_limit for the map."

      - alert: StldChecksumErrors
        expr: increase(stld_checksum_errors_total[1d]) > 0 or stld_scrub_damaged_bytes > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.volume }} on {{ $labels.instance }} has damaged blocks"
          description: "stlctl scrub finds and lists them. See smartctl, and plan to replace the disk."

      - alert: StldScrubOverdue
        expr: time() - stld_scrub_ended_timestamp_seconds > 70 * 86400 and stld_scrub_running == 0 and stld_live_bytes > 0
        for: 35d
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.volume }} on {{ $labels.instance }} has not been scrubbed for months"
          description: "Enable its stld-scrub@ timer, or run stlctl scrub."

      - alert: StldLowRoom
        expr: stld_room_bytes < 0.05 * stld_size_bytes
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.volume }} on {{ $labels.instance }} has little room for cleaning"
          description: "Writes are slow. Mount with discard or run fstrim, and keep the file system under 90% full."

      - alert: StldWritersThrottled
        expr: rate(stld_throttled_seconds_total[10m]) > 0.5
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "Writers to {{ $labels.volume }} on {{ $labels.instance }} mostly wait for cleaning"
          description: "Random writes outrun the cleaner. Spread the load, or compare policies with stlctl replay."

      - alert: StldWriteAmplificationHigh
        expr: >
          rate(stld_device_written_bytes_total[6h]) > 20 * rate(stld_host_written_bytes_total[6h])
          and rate(stld_device_written_bytes_total[6h]) > 10e6
        for: 1h
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.volume }} on {{ $labels.instance }} writes over 20 times what its clients do"
          description: "That wears the disk. Trim free space, add a cache device, or compare policies with stlctl replay."

      - alert: StldSlowRequests
        expr: histogram_quantile(0.99, rate(stld_request_duration_seconds_bucket{command=~"read|write"}[10m])) > 5
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "1% of the {{ $labels.command }}s of {{ $labels.volume }} on {{ $labels.instance }} take over 5 s"
          description: "stlctl status --watch shows whether cleaning or the disk is the cause."

      - alert: StldNeedsAttention
        expr: stld_warnings > 0
        for: 1h
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.volume }} on {{ $labels.instance }} has {{ $value }} warnings"
          description: "stlctl status shows each with its fix."
