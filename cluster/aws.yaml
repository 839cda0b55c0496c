# A head, and up to eight spot nodes each with GPUs and without, on AWS. Change the image and the AMI, then:
#
#     mkdir -m 700 ~/.prcwm-hf           for a gated model, put your HF_TOKEN there in a file `token`
#     ray up cluster/aws.yaml            also sends your ~/.ray/auth_token to the nodes
#     ray dashboard cluster/aws.yaml     tunnels the Jobs API to http://127.0.0.1:8265
#
# The instance profiles must exist. Without them Ray makes one with full access to EC2 and S3.
# prcwm-head needs head-policy.json, and both it and prcwm-worker need node-policy.json.
cluster_name: prcwm
auth_mode: token
max_workers: 16
upscaling_speed: 8
idle_timeout_minutes: 5

provider:
  type: aws
  region: us-east-1
  cache_stopped_nodes: false

auth:
  ssh_user: ubuntu

docker:
  image: ACCOUNT.dkr.ecr.us-east-1.amazonaws.com/prcwm:0.3.0
  container_name: prcwm
  run_options: ["--env HF_TOKEN_PATH=/home/ray/.hf/token"]

# A file, so that the token is on no command line.
file_mounts:
  /home/ray/.hf: ~/.prcwm-hf

# On each host, before Ray pulls the image. Remove it for a public registry.
initialization_commands:
  - >-
    aws ecr get-login-password --region us-east-1
    | docker login --username AWS --password-stdin ACCOUNT.dkr.ecr.us-east-1.amazonaws.com

head_node_type: head
available_node_types:
  head:
    resources: { CPU: 0 } # the driver runs here, and no worker
    node_config:
      InstanceType: m6i.xlarge
      ImageId: &ami AMI # Ubuntu with the AWS CLI, Docker, NVIDIA's driver 580+ and its toolkit
      IamInstanceProfile: { Name: prcwm-head }
      MetadataOptions: { HttpTokens: required }
      BlockDeviceMappings: &disk
        - DeviceName: /dev/sda1
          Ebs: { VolumeSize: 200, VolumeType: gp3, Encrypted: true }
  gpu:
    min_workers: 0
    max_workers: 8
    resources: { CPU: 16, GPU: 1 }
    docker:
      # Ray adds only --runtime=nvidia, which by itself shows the container no GPU.
      worker_run_options: ["--gpus all"]
    node_config:
      # 64 GiB, for every recipe in docs/models.md but FLUX.2's, which needs g6.8xlarge.
      # g6.xlarge is enough for a model that fits its card without --offload.
      InstanceType: g6.4xlarge
      ImageId: *ami
      IamInstanceProfile: { Name: prcwm-worker }
      MetadataOptions: { HttpTokens: required }
      InstanceMarketOptions: { MarketType: spot }
      BlockDeviceMappings:
        - DeviceName: /dev/sda1 # the AMI, the image, and up to 120 GB of weights
          Ebs: { VolumeSize: 350, VolumeType: gp3, Throughput: 500, Encrypted: true }
  cpu: # for --effort fast, a worker a core
    min_workers: 0
    max_workers: 8
    resources: { CPU: 16 }
    node_config:
      InstanceType: c7a.4xlarge
      ImageId: *ami
      IamInstanceProfile: { Name: prcwm-worker }
      MetadataOptions: { HttpTokens: required }
      InstanceMarketOptions: { MarketType: spot }
      BlockDeviceMappings: *disk

# The image has everything.
setup_commands: []
head_setup_commands: []

head_start_ray_commands:
  - ray stop
  - >-
    ulimit -n 65536; ray start --head --port=6379 --dashboard-host=127.0.0.1
    --autoscaling-config=~/ray_bootstrap_config.yaml
worker_start_ray_commands:
  - ray stop
  - ulimit -n 65536; ray start --address=$RAY_HEAD_IP:6379
