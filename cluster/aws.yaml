# A head and up to eight spot GPU nodes on AWS. Change the image and the AMI, then:
#
#     ray up cluster/aws.yaml            also sends your ~/.ray/auth_token to the nodes
#     ray dashboard cluster/aws.yaml     tunnels the Jobs API to http://127.0.0.1:8265
#
# The instance profiles must exist. Without them Ray makes one with full access to EC2 and S3.
# prcwm-head needs head-policy.json, and both it and prcwm-worker need node-policy.json.
cluster_name: prcwm
auth_mode: token
max_workers: 8
upscaling_speed: 8
idle_timeout_minutes: 5

provider:
  type: aws
  region: us-east-1
  cache_stopped_nodes: false

auth:
  ssh_user: ubuntu

docker:
  image: ACCOUNT.dkr.ecr.us-east-1.amazonaws.com/prcwm:0.2.0
  container_name: prcwm
  # Ray adds only --runtime=nvidia, which by itself shows the container no GPU.
  worker_run_options: ["--gpus all"]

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
    resources: { CPU: 4, GPU: 1 }
    node_config:
      InstanceType: g6.xlarge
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
