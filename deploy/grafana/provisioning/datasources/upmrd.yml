# The addresses and the token's path are those of deploy/container/compose.yaml.
apiVersion: 1
datasources:
  - name: Prometheus
    uid: upmrd-prometheus
    type: prometheus
    access: proxy
    url: http://prometheus:9090
    isDefault: true
    jsonData:
      timeInterval: 15s
  - name: upmrd API
    uid: upmrd-api
    type: yesoreyeram-infinity-datasource
    access: proxy
    url: http://upmrd:9787
    jsonData:
      auth_method: bearerToken
      allowedHosts: ["http://upmrd:9787"]
    secureJsonData:
      bearerToken: $__file{/run/secrets/read_token}
