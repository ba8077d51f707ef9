-- Makes the batch jobs of some accounts wait for upmrd, by adding a licence that upmrd keeps reserved.
-- It goes beside slurm.conf. If you have a filter already, call upmrd_gate(job, partitions) at the end of its
-- slurm_job_submit, and have its slurm_job_modify refuse a change if upmrd_gates_again is true.

-- The accounts whose tenants may grant a deadline. No other account's jobs are touched.
local ACCOUNTS = {"batch", "reports"}
-- The licence for jobs in any partition that is not listed below, or nil to leave those jobs alone.
local LICENCE = "upmrd"
-- The partitions of pools that have another licence, such as {["gpu"] = "upmrd_gpu"}.
local LICENCE_BY_PARTITION = {}

local gated = {}
for _, account in ipairs(ACCOUNTS) do gated[account:lower()] = true end

local function default_partition(partitions)
  for name, partition in pairs(partitions or {}) do
    if partition.flag_default == 1 then return name end
  end
end

-- None for a job that may run in several pools, as no one of them may hold it.
local function licence_for(job, partitions)
  local names = job.partition or default_partition(partitions) or ""
  local licence = LICENCE_BY_PARTITION[names:match("[^,]*")] or LICENCE
  for name in names:gmatch("[^,]+") do
    if (LICENCE_BY_PARTITION[name] or LICENCE) ~= licence then return nil end
  end
  return licence
end

function upmrd_gate(job, partitions)
  local account = job.account or job.default_account
  -- Someone is waiting at an srun or an salloc, which have no script.
  if not (account and gated[account:lower()]) or not job.script or job.script == "" then return end
  -- Slurm would start the parts of a heterogeneous job together, whichever were released.
  if job.het_job_offset and job.het_job_offset ~= slurm.NO_VAL then return end
  -- Waiting would waste the job's own reservation.
  if job.reservation and job.reservation ~= "" then return end
  local own = job.licenses or ""
  -- A choice of licences, which newer versions allow, cannot be added to.
  if own:find("|", 1, true) then return end
  local licence = licence_for(job, partitions)
  if not licence then return end
  job.licenses = (own == "" and "" or own .. ",") .. licence .. ":1"
  slurm.log_user("%s", "upmrd may hold this job for cheaper power, up to the deadline that your account has granted. "
    .. "Its reason is then Licenses, and `squeue --me -O JobID,Reason,Comment:70` says until when.")
end

local function has_licence(licences, licence)
  return ("," .. (licences or "") .. ","):find("[,;|]" .. licence .. "[,;|:*]") ~= nil
end

-- To upmrd this would look like a release that failed, and it would let every held job go.
function upmrd_gates_again(job, record)
  local function adds(licence)
    return has_licence(job.licenses, licence) and not has_licence(record.licenses, licence)
  end
  for _, licence in pairs(LICENCE_BY_PARTITION) do
    if adds(licence) then return true end
  end
  return LICENCE ~= nil and adds(LICENCE)
end

function slurm_job_submit(job, partitions, uid)
  upmrd_gate(job, partitions)
  return slurm.SUCCESS
end

function slurm_job_modify(job, record, partitions, uid)
  return upmrd_gates_again(job, record) and slurm.ESLURM_INVALID_LICENSES or slurm.SUCCESS
end
