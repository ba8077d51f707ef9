apiVersion: batch/v1
kind: Job
metadata:
  name: first
spec:
  activeDeadlineSeconds: 600
  template:
    spec:
      restartPolicy: Never
      containers:
        - name: main
          image: debian:bookworm-slim
          command: [sleep, "60"]
          resources:
            limits: {nvidia.com/gpu: 1}
