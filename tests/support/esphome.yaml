esphome:
  name: proxy
host:
logger:
mdns:
  disabled: true
api:
  reboot_timeout: 0s
uart:
  - {id: wired, port: /mnt/uart, baud_rate: 115200}
  - {id: bare, port: /mnt/bare, baud_rate: 115200}
serial_proxy:
  - {uart_id: wired, name: p0, port_type: TTL, dtr_pin: 1, rts_pin: 2}
  - {uart_id: bare, name: no pins, port_type: TTL}
