# For `ray up`: an on-demand head, and spot GPU workers that scale from zero. Replace every value that says "example".
cluster_name: xva
auth_mode: token # the launcher sends this machine's token to the nodes
max_workers: 16
upscaling_speed: 16 # a run waits for all its workers, so start them together
idle_timeout_minutes: 5

provider:
  type: aws
  region: us-east-1
  use_internal_ips: true
  cache_stopped_nodes: false

auth:
  ssh_user: ubuntu

docker:
  container_name: xva
  head_image: registry.example.com/xva-cluster:0.1.0-cpu
  worker_image: registry.example.com/xva-cluster:0.1.0-gpu
  run_options:
    - --cap-drop=ALL
    - --security-opt=no-new-privileges
    - --ulimit=nofile=65536:65536
    - --env=AWS_REGION=us-east-1 # the bucket's
  worker_run_options:
    - --gpus=all

head_node_type: head
available_node_types:
  head:
    resources: {CPU: 0} # it runs the driver and takes no workers
    node_config:
      InstanceType: r6i.xlarge
      IamInstanceProfile: {Name: example-xva-head}
      ImageId: &machine-image ami-example # Ubuntu with Docker, NVIDIA's container toolkit and a CUDA 13 driver
      SubnetIds: &subnets [subnet-example] # private; several zones make spot machines easier to get
      # Without a group of ours, Ray makes one that opens SSH to the world.
      SecurityGroupIds: &groups [sg-example]
      MetadataOptions: &metadata {HttpTokens: required}
      BlockDeviceMappings: &disks
        - DeviceName: /dev/sda1
          Ebs: {VolumeSize: 150, VolumeType: gp3, Encrypted: true}
  gpu:
    min_workers: 0
    max_workers: 16
    resources: {CPU: 8, GPU: 1}
    node_config:
      InstanceType: g6.2xlarge
      InstanceMarketOptions: {MarketType: spot}
      IamInstanceProfile: {Name: example-xva-worker}
      ImageId: *machine-image
      SubnetIds: *subnets
      SecurityGroupIds: *groups
      MetadataOptions: *metadata
      BlockDeviceMappings: *disks

initialization_commands: [] # log in to a private registry here
# The images are complete. Left out, these would default to commands that install packages.
setup_commands: []
head_setup_commands: []
worker_setup_commands: []

# `ray stop` lets `ray up` be repeated. It sees only this cluster's container.
head_start_ray_commands:
  - ray stop
  - >-
    ray start --head --port=6379 --num-cpus=0 --num-gpus=0 --dashboard-host=127.0.0.1 --disable-usage-stats
    --autoscaling-config=~/ray_bootstrap_config.yaml
worker_start_ray_commands:
  - ray stop
  - ray start --address=$RAY_HEAD_IP:6379 --disable-usage-stats
